// Turns each still plane into a viewer. The planes of one case, in all rows, pass through one voxel.

const PIXELS = 640; // along a plane's longer side
const WHEEL_PX = 40; // of scrolling, for one slice; a wheel's notch is more, and moves one too
const SWIPE_PX = 8;
const MOST_ISODOSES = 12;
const SHIFTS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }; // across, and down
const KEYS = { ArrowUp: 1, ArrowRight: 1, ArrowDown: -1, ArrowLeft: -1, PageUp: 10, PageDown: -10, End: Infinity, Home: -Infinity };

const tools = document.querySelector(".tools");
const setting = (name) => Number(tools.elements[name].value);
const panes = [];
const stale = new Set();

function redraw(some) {
  if (!stale.size) requestAnimationFrame(drawStale);
  for (const pane of some) stale.add(pane);
}

function drawStale() {
  for (const pane of stale) pane.draw();
  stale.clear();
}

// One word of the isodose box, in Gy. It throws a sentence for the user.
function dosesIn(word, prescribed) {
  if (/^\d+,\d\d+[^,\d]*$/.test(word)) throw `“${word}” may be one dose or two. Write a point, or a space.`;
  return (/^\d+,\d[^,\d.]*$/.test(word) ? [word.replace(",", ".")] : word.split(",").filter(Boolean)).map((part) => {
    const [, number, unit = "gy"] = part.toLowerCase().match(/^(\d+\.?\d*|\.\d+)(gy|cgy|%)?$/) ?? [];
    if (!(number > 0)) throw `“${part}” is no dose. Write such as 66.5, 95% or 7000cGy.`;
    if (unit === "%" && !prescribed) throw `“${part}” needs a prescription, and this plan has none.`;
    return Number((number * { gy: 1, cgy: 0.01, "%": prescribed / 100 }[unit]).toPrecision(6));
  });
}

// Highest first, each with its colour. While the box cannot be read, they stay as they were.
let isodoses = [];

function readIsodoses() {
  const { value, dataset } = tools.elements.isodoses;
  const [colours, fault] = [dataset.colours.split(" "), tools.querySelector(".fault")];
  const words = value.replace(/\s+(?=%|c?gy)/gi, "").split(/[\s;]+/).filter(Boolean);
  try {
    const levels = words.flatMap((word) => dosesIn(word, Number(dataset.prescribed)));
    fault.textContent = levels.length > MOST_ISODOSES ? `Only the first ${MOST_ISODOSES} are drawn.` : "";
    isodoses = levels.slice(0, MOST_ISODOSES).sort((a, b) => b - a).map((gy, n) => ({ gy, colour: colours[n % colours.length] }));
  } catch (sentence) {
    fault.textContent = sentence;
  }
}

// The first of a value's four bytes among the wash's colours.
const shadeOf = ({ low, high }, value) => 4 * clamp(Math.round((255 * (value - low)) / (high - low)), 0, 255);
const tenths = (mm) => (Math.round(10 * mm) / 10 + 0).toFixed(1);

class Pane {
  constructor(scene, figure, view) {
    Object.assign(this, { scene, view, box: view.box, pointer: null, mark: null });
    this.plane = figure.querySelector(".plane");
    this.svg = figure.querySelector("svg");
    this.caption = figure.querySelector("figcaption span");
    const [min, max] = scene.slices[view.normal];
    const scale = PIXELS / Math.max(view.box[2], view.box[3]);
    this.canvas = htmlElement("canvas", { width: Math.round(scale * view.box[2]), height: Math.round(scale * view.box[3]) });
    this.slider = htmlElement("input", { type: "range", min, max, className: "slice", ariaLabel: `${view.name} slice` });
    this.output = htmlElement("output", { hidden: true, ariaLive: "polite" });
    this.crosshair = svgElement("path", { class: "crosshair" });
    this.svg.append(this.crosshair);
    this.plane.prepend(this.canvas);
    this.plane.append(this.output);
    this.plane.tabIndex = 0;
    figure.append(this.slider);
    this.listen();
    this.draw();
    this.svg.querySelector("image").remove();
  }

  get linked() {
    return panes.filter((pane) => pane.scene.voxel === this.scene.voxel);
  }

  get step() {
    return this.scene.voxel[this.view.normal];
  }

  // The whole slice that is so many on.
  stepBy(axis, slices) {
    this.moveTo(axis, Math.round(this.scene.voxel[axis]) + slices);
  }

  // The voxel that all planes pass through, across and down the page.
  get focus() {
    const { scene, view } = this;
    const mm = (axis) => mmOf(scene.grid, axis, scene.voxel[axis]);
    return [mm(view.across), view.sign * mm(view.down)];
  }

  moveTo(axis, step) {
    this.scene.voxel[axis] = clamp(step, ...this.scene.slices[axis]);
    for (const pane of this.linked) {
      const lost = pane.focus.some((mm, n) => mm < pane.box[n] || mm > pane.box[n] + pane.box[n + 2]);
      if (lost) pane.zoom(setting("zoom"));
      if (lost || pane.view.normal === axis) redraw([pane]);
      pane.mark = null;
      pane.drawCrosshair();
      pane.readOut();
    }
  }

  // An extreme of the tables, which may lie between the voxels.
  goTo({ point, gy }) {
    point.forEach((mm, axis) => this.moveTo(axis, stepOf(this.scene.grid, axis, mm)));
    for (const pane of this.linked) pane.zoom(setting("zoom"));
    for (const pane of this.linked) if (pane.scene === this.scene) pane.mark = { point, gy };
    redraw(this.linked);
  }

  zoom(factor) {
    const whole = this.view.box;
    const size = [whole[2] / factor, whole[3] / factor];
    const corner = this.focus.map((mm, n) => clamp(mm - size[n] / 2, whole[n], whole[n] + whole[n + 2] - size[n]));
    this.box = [...corner, ...size];
  }

  // Where an event lies, in mm across and down the page.
  placeOf(event) {
    const { left, top, width, height } = this.svg.getBoundingClientRect();
    const shares = [(event.clientX - left) / width, (event.clientY - top) / height];
    return shares.map((share, n) => this.box[n] + share * this.box[n + 2]);
  }

  pointAt(place) {
    for (const pane of this.linked) {
      pane.pointer = pane.view.normal === this.view.normal ? place : null;
      pane.readOut();
    }
  }

  focusOn([x, y]) {
    const { scene, view } = this;
    this.moveTo(view.across, Math.round(stepOf(scene.grid, view.across, x)));
    this.moveTo(view.down, Math.round(stepOf(scene.grid, view.down, view.sign * y)));
    for (const pane of this.linked) if (pane.view.normal !== view.normal) pane.zoom(setting("zoom"));
  }

  listen() {
    const { plane, slider, view } = this;
    let [rolled, touch] = [0, null];
    slider.addEventListener("input", () => this.moveTo(view.normal, Number(slider.value)));
    plane.addEventListener("keydown", (event) => {
      if (!(event.key in KEYS) || event.altKey || event.metaKey) return;
      event.preventDefault();
      const [across, down] = (event.shiftKey && SHIFTS[event.key]) || [];
      if (across) this.stepBy(view.across, across);
      else if (down) this.stepBy(view.down, view.sign * down);
      else this.stepBy(view.normal, KEYS[event.key]);
    });
    for (const kind of ["focus", "blur"]) plane.addEventListener(kind, () => this.readOut());
    const roll = (event) => {
      if (event.ctrlKey) return; // the browser's zoom
      event.preventDefault();
      rolled += event.deltaMode ? WHEEL_PX * event.deltaY : event.deltaY;
      if (Math.abs(rolled) < WHEEL_PX) return;
      this.stepBy(view.normal, -Math.sign(rolled));
      rolled = 0;
    };
    plane.addEventListener("wheel", roll, { passive: false });
    // A finger that goes sideways changes the slice, and one that goes up or down is left to scroll the page.
    plane.addEventListener("pointerdown", (event) => {
      touch = event.pointerType === "touch" ? { x: event.clientX, step: Math.round(this.step), swiped: false } : null;
      if (!touch && event.button === 0) this.focusOn(this.placeOf(event));
    });
    plane.addEventListener("pointermove", (event) => {
      if (event.pointerType !== "touch") {
        this.pointAt(this.placeOf(event));
        if (event.buttons === 1) this.focusOn(this.placeOf(event));
      } else if (touch) {
        const slices = Math.trunc((event.clientX - touch.x) / SWIPE_PX);
        touch.swiped ||= slices !== 0;
        if (touch.swiped) this.moveTo(view.normal, touch.step + slices);
      }
    });
    plane.addEventListener("pointerup", (event) => {
      if (!touch || touch.swiped) return;
      this.pointAt(this.placeOf(event));
      this.focusOn(this.placeOf(event));
    });
    plane.addEventListener("pointerleave", (event) => event.pointerType === "touch" || this.pointAt(null));
  }

  readOut() {
    const { scene, view, mark, output } = this;
    const pointer = this.pointer ?? (this.plane.matches(":focus-visible") ? this.focus : null);
    const tell = (amount, point) =>
      output.replaceChildren(htmlElement("b", {}, `${amount} ${scene.unit}`), ` at ${[...point].reverse().map(tenths).join(", ")} mm`);
    output.hidden = !(pointer || mark);
    if (mark && !this.pointer) return tell(mark.gy.toFixed(2), mark.point);
    if (!pointer) return;
    const point = [];
    point[view.normal] = mmOf(scene.grid, view.normal, this.step);
    [point[view.across], point[view.down]] = [pointer[0], view.sign * pointer[1]];
    const { centre, value } = nearestVoxel(scene.values, point);
    const steps = centre.map((mm, axis) => Math.round(stepOf(scene.grid, axis, mm)));
    if (steps.some((step, axis) => step < 0 || step >= scene.grid.shape[axis])) {
      output.replaceChildren("outside the dose grid");
      return;
    }
    const { veil } = scene;
    if (veil && centre[0] !== clamp(centre[0], ...veil.slices_mm)) {
      output.replaceChildren("beyond the treated slices");
      return;
    }
    const about = veil && nearestVoxel(veil.hidden, centre).value ? "blurred: " : "";
    const amount = `${about}${scene.wash.low < 0 && value > 0 ? "+" : ""}${value.toFixed(clamp(scene.values.decimals, 0, 20))}`;
    tell(amount, centre);
  }

  draw() {
    const { scene, view, box, svg } = this;
    const mm = mmOf(scene.grid, view.normal, this.step);
    const values = cut(scene.values, view, mm);
    this.paint(scene.ct && cut(scene.ct, view, mm), values);
    const isodose = ({ gy, colour }) => svgElement("path", { stroke: colour, d: contour(values, gy) });
    svg.querySelector(".isodoses")?.replaceChildren(...isodoses.map(isodose));
    const contours = scene.structures.flatMap(({ number, colour, volume }) => {
      const d = contour(cut(volume, view, mm), scene.edge);
      const paths = [svgElement("path", { class: "casing", d }), svgElement("path", { stroke: colour, d })];
      return d ? svgElement("g", { "data-structure": number }, svgElement("title", {}, structureName(number)), ...paths) : [];
    });
    svg.querySelector(".contours").replaceChildren(...contours.reverse()); // targets on top
    applySwitches(svg);
    svg.setAttribute("viewBox", box.join(" "));
    const ruler = this.plane.querySelector(".ruler");
    const length = box[2] > 100 ? 50 : 10;
    if (ruler) [ruler.style.width, ruler.textContent] = [`${(100 * length) / box[2]}%`, `${length / 10} cm`];
    this.caption.textContent = tenths(mm);
    this.slider.value = this.step;
    this.drawCrosshair();
    this.readOut();
  }

  // Four ticks at the edges, which leave the anatomy clear.
  drawCrosshair() {
    const [[left, top, width, height], [x, y]] = [this.box, this.focus];
    const tick = height / 24;
    const d = `M${left} ${y}h${tick}M${left + width} ${y}h${-tick}M${x} ${top}v${tick}M${x} ${top + height}v${-tick}`;
    const ring = this.mark ? `M${x - tick / 2} ${y}a${tick / 2} ${tick / 2} 0 1 1 0 0.01` : "";
    this.crosshair.setAttribute("d", d + ring);
  }

  paint(ct, values) {
    const { canvas, box } = this;
    const { width, height } = canvas;
    const { wash } = this.scene;
    const picture = new ImageData(width, height);
    const [{ data }, { colours }] = [picture, wash];
    const [density, washed] = [ct && atPixels(ct, box, width, height), atPixels(values, box, width, height)];
    const [black, gain] = ct ? [setting("level") - setting("width") / 2, 255 / setting("width")] : [0, 0];
    const strength = setting("wash") / 255;
    for (let pixel = 0; pixel < washed.length; pixel++) {
      const grey = density ? clamp((density[pixel] - black) * gain, 0, 255) : 0;
      const shade = shadeOf(wash, washed[pixel]);
      const alpha = Math.min(1, colours[shade + 3] * strength);
      for (let part = 0; part < 3; part++) data[4 * pixel + part] = grey + alpha * (colours[shade + part] - grey);
      data[4 * pixel + 3] = 255;
    }
    canvas.getContext("2d").putImageData(picture, 0, 0);
  }
}

function applyTools(name) {
  const { preset, level, width, beams } = tools.elements;
  if (name === "preset") [level.value, width.value] = preset.value.split(" ");
  if (name === "level" || name === "width") preset.value = "";
  if (name === "zoom") for (const pane of panes) pane.zoom(setting("zoom"));
  for (const input of preset ? [level, width] : []) input.nextElementSibling.value = Number(input.value).toFixed(2);
  readIsodoses();
  for (const overlay of all(".directions")) overlay.classList.toggle("off", !beams.checked);
  const keys = isodoses.map(({ gy, colour }) => {
    const key = htmlElement("span", {}, `${gy} Gy`);
    key.style.borderColor = colour;
    return key;
  });
  document.querySelector(".levels").replaceChildren(...keys);
}

function offerPlaces() {
  const rows = panes.filter((pane) => pane.view.normal === 0 && pane.plane.closest("#dose"));
  for (const button of all("[data-place]")) {
    const place = JSON.parse(button.dataset.place);
    const pane = rows.find((own) => own.scene.run === place.run);
    button.disabled = !pane;
    button.addEventListener("click", () => {
      pane.goTo(place);
      pane.plane.scrollIntoView({ block: "center" });
    });
  }
}

async function startViewer() {
  readIsodoses();
  const shared = new Map(all("script[data-header][id]").map((script) => [script.id, unpack(script)]));
  const voxels = new Map();
  for (const row of all("[data-scene]")) {
    const scene = JSON.parse(row.dataset.scene);
    if (!voxels.has(scene.case)) voxels.set(scene.case, scene.centre);
    scene.voxel = voxels.get(scene.case);
    scene.wash.colours = bytesOf(scene.wash.colours);
    const [coarse, fine] = await Promise.all(all("script", row).map(unpack));
    scene.values = fine ? refined(coarse, fine) : coarse;
    scene.ct = await shared.get(scene.ct);
    if (scene.veil) scene.veil.hidden = await shared.get(scene.veil.hidden);
    for (const structure of scene.structures) structure.volume = await shared.get(structure.volume);
    all("figure", row).forEach((figure, n) => panes.push(new Pane(scene, figure, scene.views[n])));
  }
  applyTools("");
  offerPlaces();
  tools.addEventListener("submit", (event) => event.preventDefault());
  for (const kind of ["input", "change"]) {
    tools.addEventListener(kind, (event) => {
      applyTools(event.target.name);
      redraw(panes);
    });
  }
  document.documentElement.classList.add("live");
}

// A browser that cannot inflate the volumes keeps the still pictures.
const viewing = tools && window.DecompressionStream && startViewer();
