"use strict";

/** Draw detectors by days. `pick` is told a row, and the first and last step of a day. */
async function drawNetwork(canvas, readout, {counts, starts, names: days}, steps, names, pick) {
  const {filled, empty, rejected} = await unpackAll(counts), rows = names.length, columns = starts.length;
  const length = column => (starts[column + 1] ?? steps) - starts[column];
  const height = clamp(rows * 18, 36, 420), named = rows <= 30, left = named ? 96 : 0;
  const rgb = name => colour(name).match(/\w\w/g).map(pair => parseInt(pair, 16));
  const [sound, ...tints] = ["sound", "rejected", "empty", "filled"].map(rgb);

  const picture = Object.assign(document.createElement("canvas"), {width: columns, height: rows});
  const image = new ImageData(columns, rows);
  for (let i = 0; i < rows * columns; i++) {
    // A rejected reading is also filled or empty. It gives the colour unless more are merely absent.
    const lost = filled[i] + empty[i], tint = tints[2 * rejected[i] >= lost ? 0 : empty[i] > filled[i] ? 1 : 2];
    const depth = lost && 0.2 + 0.8 * lost / length(i % columns);
    for (let k = 0; k < 3; k++) image.data[4 * i + k] = sound[k] + depth * (tint[k] - sound[k]);
    image.data[4 * i + 3] = 255;
  }
  picture.getContext("2d").putImageData(image, 0, 0);

  function draw() {
    const width = canvas.clientWidth, pen = penOf(canvas, width, height + 24);
    pen.imageSmoothingEnabled = rows > 2 * height || columns > 2 * width;  // so that no row is dropped
    pen.drawImage(picture, left, 0, width - left, height);
    labelAxis(pen, days.map((day, i) => [left + i / columns * (width - left), day]), height + 12, width);
    pen.textAlign = "right";
    if (named) names.forEach((name, i) => pen.fillText(name.length > 14 ? name.slice(0, 13) + "…" : name, left - 6, (i + 0.5) * height / rows, left - 8));
  }

  function under(event) {
    const box = canvas.getBoundingClientRect(), place = (share, n) => clamp(Math.floor(share * n), 0, n - 1);
    return [place((event.clientY - box.top) / height, rows), place((event.clientX - box.left - left) / (box.width - left), columns)];
  }

  canvas.style.height = `${height + 24}px`;
  canvas.onpointermove = event => {
    const [row, column] = under(event), i = row * columns + column;
    readout.textContent = `${names[row]}, ${days[column]}: of ${count(length(column))} cells, ${count(filled[i])} filled `
      + `and ${count(empty[i])} empty. Rejected readings: ${count(rejected[i])}.`;
  };
  canvas.onpointerleave = () => readout.textContent = "";
  canvas.onclick = event => {
    const [row, column] = under(event);
    pick(row, starts[column], starts[column] + length(column) - 1);
  };
  draw();
  new ResizeObserver(draw).observe(canvas);
}
