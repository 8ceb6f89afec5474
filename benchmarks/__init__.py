"""Measurements of lcrjax beside other methods. Run each module from the root of a clone."""
