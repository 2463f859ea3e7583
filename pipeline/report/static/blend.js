// Sliders that mix a Pareto cohort's plans. Doses add up, so the planes, the DVHs and the goals follow from the shares.

const blendSection = document.querySelector("#blend");
const blend = JSON.parse(blendSection.dataset.blend);
const sliders = all(".sliders [type=range]");
const locks = all(".sliders [type=checkbox]");
const dot = (a, b) => a.reduce((sum, value, n) => sum + value * b[n], 0);
const alone = (plan) => blend.rows.map((_, other) => Number(other === plan));
let shares = alone(blend.first);

// For each metric: each plan's cost, as a share of their range.
const scales = blend.metrics.map(({ sign, values }) => sign / (Math.max(...values) - Math.min(...values) || 1));
const costs = blend.metrics.map(({ values }, n) => values.map((value) => value * scales[n]));

// The mix that brings one metric nearest to a value. Locked ones get no worse, and the rest share the loss or the gain.
function mixFor(moved, value) {
  const now = costs.map((own) => dot(own, shares));
  const wanted = value * scales[moved];
  const others = [...costs.keys()].filter((n) => n !== moved);
  // The unknowns are what is taken from the present mix for each plan, how much of the way to `wanted` that goes, and
  // by how much the free metrics' worst loss stays under a whole range. With all at 0 it is the present mix.
  const changes = costs.map((own, n) => own.map((cost) => cost - now[n]));
  const way = wanted - now[moved];
  const rows = [
    [[...shares.map(() => 1), 0, 0], 1],
    [[...shares.map(() => 0), 1, 0], 1],
    [[...shares.map(() => 0), 0, 1], 2],
    [[...changes[moved], -way, 0], 1e-9],
    [[...changes[moved].map((change) => -change), way, 0], 1e-9],
    ...others.map((n) => (locks[n].checked ? [[...changes[n], 0, 0], 1e-9] : [[...changes[n], 0, 1], 1])),
  ];
  const cost = [...shares.map((_, plan) => 0.01 * others.reduce((sum, n) => sum + changes[n][plan], 0)), -1e4, -1];
  const taken = leastCost(cost, rows.map(([row]) => row), rows.map(([, bound]) => bound)).slice(0, -2);
  const kept = 1 - taken.reduce((sum, own) => sum + own);
  return shares.map((share, plan) => Math.max(0, kept * share + taken[plan]));
}

// As the command gives them, so that it delivers what is shown.
function rounded(mix) {
  const own = mix.map((share) => Math.round(1000 * share));
  const total = own.reduce((sum, share) => sum + share);
  return own.map((share) => share / total);
}

function mixed(counts, size, mix) {
  const sum = new Float32Array(size);
  mix.forEach((share, plan) => {
    if (!share) return;
    const value = counts(plan);
    for (let i = 0; i < size; i++) sum[i] += share * value(i);
  });
  return sum;
}

// A structure's samples, in rising order.
function samplesOf(table, structure, mix) {
  const [from, to] = blend.spans[structure];
  return mixed((plan) => (i) => table.value(plan * table.shape[2] + from + i), to - from, mix).sort();
}

function percentAbove(sorted, gy) {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] < gy) low = middle + 1;
    else high = middle;
  }
  return 100 * (1 - low / sorted.length);
}

function readFrom({ kind, at, unit }, sorted) {
  if (kind === "V") return unit * percentAbove(sorted, at);
  if (kind === "D") return unit * sorted[clamp(Math.floor((1 - at / 100) * sorted.length), 0, sorted.length - 1)];
  return unit * (sorted.reduce((sum, gy) => sum + Math.max(gy, 1e-6) ** at, 0) / sorted.length) ** (1 / at);
}

// The samples tell how a mix departs from the mean of its plans' values. So a single plan reads as in its verdict.
function estimate(measure, table, structures, mix) {
  if (!measure.kind) return dot(measure.values, mix);
  measure.offsets ??= measure.values.map((value, plan) => value - readFrom(measure, samplesOf(table, measure.structure, alone(plan))));
  return Math.max(0, readFrom(measure, structures[measure.structure]) + dot(measure.offsets, mix));
}

function drawCurves(structures) {
  for (const path of all("#dvh path[data-run]")) {
    const { step, right, top } = JSON.parse(path.closest("section").dataset.scales);
    const side = path.ownerSVGElement.viewBox.baseVal.height;
    const sorted = structures[path.dataset.structure];
    const points = Array.from({ length: Math.floor(Math.min(right, sorted.at(-1) + step) / step) + 1 }, (_, level) => [
      Math.round((side * level * step) / right),
      Math.round(side * (1 - percentAbove(sorted, level * step) / top)),
    ]);
    const moves = points.slice(1).map(([x, y], n) => `${x - points[n][0]} ${y - points[n][1]}`);
    path.setAttribute("d", `M${points[0].join(" ")}l${moves.join(" ")}`);
  }
}

function showBlend(table, doses) {
  const mix = rounded(shares);
  const structures = blend.spans.map((_, structure) => samplesOf(table, structure, mix));
  const values = blend.metrics.map((metric) => estimate(metric, table, structures, mix));
  sliders.forEach((slider, n) => (slider.value = dot(blend.metrics[n].values, shares)));
  all(".sliders output").forEach((output, n) => (output.value = values[n].toFixed(2)));
  all("#goals output").forEach((output, n) => {
    const goal = blend.goals[n];
    const value = estimate(goal, table, structures, mix);
    const met = goal.comparison?.includes(">") ? value >= goal.bound : value <= goal.bound;
    output.value = value.toFixed(2);
    Object.assign(output.nextElementSibling, { className: `verdict ${met ? "good" : "bad"}`, textContent: met ? "pass" : "fail" });
  });
  all(".places .symbol").forEach((symbol, n) => {
    const { metrics, ends } = blend.charts[n];
    const [x, y] = metrics.map((metric, axis) => (100 * (values[metric] - ends[axis][0])) / (ends[axis][1] - ends[axis][0]));
    symbol.setAttribute("x", `${x}%`);
    symbol.setAttribute("y", `${100 - y}%`);
  });
  const parts = mix.flatMap((share, plan) => (share ? `${blend.rows[plan]}=${Number(share.toFixed(3))}` : []));
  document.querySelector("#command").textContent = [blend.command, ...parts].join(" ");
  drawCurves(structures);
  if (!doses.length) return;
  const dose = mixed((plan) => doses[plan].value, doses[0].shape[0] * doses[0].strides[0], mix);
  for (const pane of panes) pane.scene.values = { ...doses[0], value: (index) => dose[index] };
  redraw(panes);
}

async function startBlending() {
  const [table, ...doses] = await Promise.all(all("script", blendSection).map(unpack));
  await viewing;
  sliders.forEach((slider, n) => {
    slider.addEventListener("input", () => {
      shares = mixFor(n, Number(slider.value));
      showBlend(table, doses);
    });
  });
  showBlend(table, doses);
  blendSection.classList.add("ready");
}

startBlending();
