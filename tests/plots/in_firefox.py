"""Open an audit page in Firefox, and print what it reads at its last step and at a rejection."""

import json
import os
import socket
import sys

if __name__ == "__main__":
    from marionette_driver import By, Wait
    from marionette_driver.keys import Keys
    from marionette_driver.marionette import Marionette

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    os.environ["HOME"] = os.getcwd()
    firefox = Marionette(bin=sys.argv[1], port=port, headless=True, gecko_log="firefox.log")
    try:
        firefox.start_session()
        firefox.navigate(sys.argv[2])
        Wait(firefox, 20).until(lambda _: firefox.find_elements(By.CSS_SELECTOR, "[data-ready]"))
        firefox.find_element(By.ID, "chart").send_keys(Keys.END)
        last = firefox.find_element(By.ID, "reading").text
        firefox.find_element(By.CSS_SELECTOR, "#log td").click()
        reading = firefox.find_element(By.ID, "reading")
        Wait(firefox, 20).until(lambda _: "rejected" in reading.text)
        with open("page.png", "wb") as file:
            firefox.save_screenshot(file)
        print(json.dumps([last, reading.text]))
    finally:
        firefox.cleanup()
