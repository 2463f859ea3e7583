// A structure is on or off in the whole page. Its marks carry data-structure, and its keys in legends data-switch.

const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const switchedOff = new Set();

function svgElement(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

// Children that are strings become text, never markup.
function htmlElement(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

const structureName = (number) => document.querySelector(`[data-switch="${number}"] bdi`).textContent;

function applySwitches(within = document) {
  for (const mark of all("[data-structure]", within)) mark.classList.toggle("off", switchedOff.has(mark.dataset.structure));
  for (const key of all("[data-switch]", within)) key.setAttribute("aria-pressed", !switchedOff.has(key.dataset.switch));
}

function switchStructures(keys, on) {
  for (const key of keys) switchedOff[on ? "delete" : "add"](key.dataset.switch);
  applySwitches();
}

for (const key of all("[data-switch]")) {
  key.disabled = false;
  key.addEventListener("click", () => switchStructures([key], switchedOff.has(key.dataset.switch)));
}
for (const button of all("button.all, button.none")) {
  button.addEventListener("click", () => switchStructures(all("[data-switch]"), button.matches(".all")));
}
applySwitches();
