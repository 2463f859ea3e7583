// Volumes, as volumes.py packs them, and their planes, as planes.py draws them. Axes are those of arrays: z, y, x.

const bytesOf = (base64) => {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return bytes;
};

async function unpack(script) {
  const header = JSON.parse(script.dataset.header);
  const stream = new Blob([bytesOf(script.textContent)]).stream().pipeThrough(new DecompressionStream("deflate"));
  const steps = new Uint8Array(await new Response(stream).arrayBuffer());
  const size = steps.length / header.bytes;
  const wide = header.bytes === 2;
  const counts = wide ? new Int16Array(size) : steps;
  for (let i = 0, before = 0; i < size; i++) {
    counts[i] = before + steps[i] + (wide ? steps[size + i] << 8 : 0);
    before = counts[i];
  }
  const { shape, table } = header;
  const unit = 10 ** -header.decimals;
  const value = table ? (index) => table[counts[index]] : (index) => counts[index] * unit;
  return { ...header, value, strides: [shape[1] * shape[2], shape[2], 1] };
}

const stepOf = (grid, axis, mm) => (mm - grid.origin_mm[axis]) / grid.spacing_mm[axis];
const mmOf = (grid, axis, step) => grid.origin_mm[axis] + step * grid.spacing_mm[axis];
const clamp = (value, low, high) => Math.max(low, Math.min(high, value));

// A dose on the finer lattice of `fine`. Where that has no value, it is interpolated.
function refined(coarse, fine) {
  const factors = coarse.spacing_mm.map((mm, axis) => Math.round(mm / fine.spacing_mm[axis]));
  const shape = coarse.shape.map((count, axis) => (count - 1) * factors[axis] + 1);
  const strides = [shape[1] * shape[2], shape[2], 1];
  const offsets = coarse.origin_mm.map((mm, axis) => Math.round(stepOf(fine, axis, mm)));

  function interpolated(steps, axis, index) {
    if (axis === 3) return coarse.value(index);
    const share = (steps[axis] % factors[axis]) / factors[axis];
    const below = index + Math.floor(steps[axis] / factors[axis]) * coarse.strides[axis];
    const lower = interpolated(steps, axis + 1, below);
    return share ? lower + share * (interpolated(steps, axis + 1, below + coarse.strides[axis]) - lower) : lower;
  }

  function value(index) {
    const steps = [Math.floor(index / strides[0]), Math.floor(index / strides[1]) % shape[1], index % shape[2]];
    const [z, y, x] = [steps[0] + offsets[0], steps[1] + offsets[1], steps[2] + offsets[2]];
    const held = z >= 0 && y >= 0 && x >= 0 && z < fine.shape[0] && y < fine.shape[1] && x < fine.shape[2];
    return (held && fine.value(z * fine.strides[0] + y * fine.strides[1] + x)) || interpolated(steps, 0, 0);
  }

  return { ...coarse, spacing_mm: fine.spacing_mm, shape, strides, value };
}

// The voxel nearest a point, as its centre and its value. Beyond the stored box the value is zero.
function nearestVoxel(volume, point) {
  const steps = point.map((mm, axis) => Math.round(stepOf(volume, axis, mm)));
  const stored = steps.every((step, axis) => step >= 0 && step < volume.shape[axis]);
  const index = steps.reduce((sum, step, axis) => sum + step * volume.strides[axis], 0);
  return { centre: steps.map((step, axis) => mmOf(volume, axis, step)), value: stored ? volume.value(index) : 0 };
}

// The two cells about a place along one axis, and their weights, which are zero outside the volume.
function between(volume, axis, mm) {
  const last = volume.shape[axis] - 1;
  const step = stepOf(volume, axis, mm);
  const inside = Math.abs(step - last / 2) <= last / 2 + 0.5 ? 1 : 0;
  const below = Math.floor(clamp(step, 0, last));
  const share = clamp(step, 0, last) - below;
  return { below, above: Math.min(below + 1, last), lower: inside * (1 - share), upper: inside * share };
}

// A plane on the volume's own cells, with a border of zeros so that every contour closes.
function cut(volume, view, mm) {
  const [rows, columns] = [volume.shape[view.down] + 2, volume.shape[view.across] + 2];
  const values = new Float32Array(rows * columns);
  const { below, above, lower, upper } = between(volume, view.normal, mm);
  const [normal, down, across] = [view.normal, view.down, view.across].map((axis) => volume.strides[axis]);
  for (let row = 1; lower + upper && row < rows - 1; row++) {
    for (let column = 1; column < columns - 1; column++) {
      const index = (row - 1) * down + (column - 1) * across;
      values[row * columns + column] =
        lower * volume.value(index + below * normal) + upper * volume.value(index + above * normal);
    }
  }
  return { volume, view, values, rows, columns };
}

// A cut's values at the pixels of a picture that fills `box`.
function atPixels({ volume, view, values, columns }, box, width, height) {
  const across = Array.from({ length: width }, (_, x) => between(volume, view.across, box[0] + ((x + 0.5) * box[2]) / width));
  const [pixels, line] = [new Float32Array(width * height), new Float32Array(columns)];
  for (let y = 0; y < height; y++) {
    const { below, above, lower, upper } = between(volume, view.down, view.sign * (box[1] + ((y + 0.5) * box[3]) / height));
    for (let column = 0; column < columns; column++) {
      line[column] = lower * values[(below + 1) * columns + column] + upper * values[(above + 1) * columns + column];
    }
    for (let x = 0; x < width; x++) {
      const own = across[x];
      pixels[y * width + x] = own.lower * line[own.below + 1] + own.upper * line[own.above + 1];
    }
  }
  return pixels;
}

// Where a cut crosses a level, by marching squares: an SVG path of separate strokes, in the page's mm.
function contour({ volume, view, values, rows, columns }, level) {
  const place = (column, row) =>
    `${mmOf(volume, view.across, column - 1).toFixed(2)} ${(view.sign * mmOf(volume, view.down, row - 1)).toFixed(2)}`;
  let path = "";
  for (let row = 0; row < rows - 1; row++) {
    for (let column = 0; column < columns - 1; column++) {
      const at = row * columns + column;
      const a = values[at] - level, b = values[at + 1] - level; // clockwise, from the first corner
      const c = values[at + columns + 1] - level, d = values[at + columns] - level;
      if (a > 0 === b > 0 && b > 0 === c > 0 && c > 0 === d > 0) continue;
      const ends = [];
      if (a > 0 !== b > 0) ends.push(place(column + a / (a - b), row));
      if (b > 0 !== c > 0) ends.push(place(column + 1, row + b / (b - c)));
      if (c > 0 !== d > 0) ends.push(place(column + d / (d - c), row + 1));
      if (d > 0 !== a > 0) ends.push(place(column, row + a / (a - d)));
      if (ends.length === 4 && a + b + c + d > 0 !== a > 0) ends.push(ends.shift()); // a saddle goes by its centre
      for (let end = 0; end < ends.length; end += 2) path += `M${ends[end]}L${ends[end + 1]}`;
    }
  }
  return path;
}
