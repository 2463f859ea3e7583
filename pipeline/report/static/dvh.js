// The DVH's read-out. A curve's path has one point for each dose level, so the volumes are read from the path itself.

const MOST_COLUMNS = 4; // with more runs, only the one whose curve is nearest the pointer is listed

function volumesOf(path, top) {
  const side = path.ownerSVGElement.viewBox.baseVal.height;
  let y = 0;
  const steps = (path.getAttribute("d").match(/-?\d+/g) ?? []).filter((_, place) => place % 2);
  return steps.map((step) => top * (1 - (y += Number(step)) / side));
}

function readOutDvh(plot, { step, right, top }, runs) {
  const curves = all("path[data-run]", plot).map((path) => ({ ...path.dataset, path }));
  curves.sort((a, b) => a.structure - b.structure);
  const rule = htmlElement("div", { className: "rule", hidden: true });
  const table = htmlElement("table", { className: "readout", hidden: true });
  const decimals = Math.min(20, Math.max(0, Math.ceil(-Math.log10(step) - 1e-9)));
  const last = Math.floor(right / step);
  let level = 0;

  function show(wanted, percent = 50) {
    level = Math.max(0, Math.min(last, wanted));
    const on = curves.filter((curve) => !switchedOff.has(curve.structure));
    for (const curve of on) {
      const d = curve.path.getAttribute("d"); // a blend redraws it
      if (d !== curve.d) Object.assign(curve, { d, volumes: volumesOf(curve.path, top) });
    }
    const volume = (curve) => curve.volumes[level] ?? 0;
    const gap = (curve) => Math.abs(volume(curve) - percent);
    const nearest = on.reduce((best, curve) => (gap(curve) < gap(best) ? curve : best), on[0]);
    const columns = runs.length > MOST_COLUMNS ? [nearest?.run ?? "0"] : runs.map((_, run) => String(run));
    const dose = htmlElement("th", {}, `${(level * step).toFixed(decimals)} Gy`);
    const rows = [htmlElement("tr", {}, dose, ...columns.map((run) => htmlElement("th", { className: "n" }, runs[run])))];
    for (const structure of new Set(on.map((curve) => curve.structure))) {
      const own = on.filter((curve) => curve.structure === structure);
      const swatch = htmlElement("i", {});
      swatch.style.background = own[0].path.getAttribute("stroke");
      const key = htmlElement("span", { className: "key" }, swatch, htmlElement("bdi", {}, structureName(structure)));
      const cells = columns.map((run) => {
        const curve = own.find((one) => one.run === run);
        const className = curve === nearest ? "n nearest" : "n";
        return htmlElement("td", { className }, curve ? `${Math.abs(volume(curve)).toFixed(1)}%` : "–");
      });
      rows.push(htmlElement("tr", {}, htmlElement("td", {}, key), ...cells));
    }
    table.replaceChildren(...rows);
    rule.hidden = table.hidden = false;
    const x = ((level * step) / right) * plot.clientWidth;
    const beside = x > plot.clientWidth / 2 ? x - 12 - table.offsetWidth : x + 12;
    rule.style.left = `${x}px`;
    table.style.left = `${Math.max(-50, Math.min(beside, plot.clientWidth - table.offsetWidth))}px`;
  }

  function follow(event) {
    const { left, bottom, width, height } = plot.getBoundingClientRect();
    show(Math.round((((event.clientX - left) / width) * right) / step), ((bottom - event.clientY) / height) * top);
  }

  const hide = () => (rule.hidden = table.hidden = true);
  plot.append(rule, table);
  plot.tabIndex = 0;
  plot.addEventListener("pointermove", follow);
  plot.addEventListener("pointerdown", follow);
  plot.addEventListener("pointerleave", (event) => event.pointerType === "touch" || hide());
  plot.addEventListener("blur", hide);
  plot.addEventListener("keydown", (event) => {
    const way = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!way) return;
    event.preventDefault();
    show(level + way * (event.shiftKey ? 1 : 10));
  });
}

for (const plot of all("#dvh .plot")) {
  const runs = all("#dvh .runs bdi").map((label) => label.textContent);
  readOutDvh(plot, JSON.parse(plot.closest("section").dataset.scales), runs.length ? runs : ["Volume"]);
}
