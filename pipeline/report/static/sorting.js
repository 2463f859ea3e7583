// A click on a column's heading sorts its table. A cell sorts by its data-value, or else by its text; blanks come last.
for (const table of document.querySelectorAll("table.sortable")) {
  const headings = [...table.tHead.rows[0].cells], body = table.tBodies[0];
  const words = new Intl.Collator(undefined, {numeric: true});
  headings.forEach((heading, column) => {
    const button = Object.assign(document.createElement("button"), {type: "button"});
    button.append(...heading.childNodes);
    heading.append(button);
    button.addEventListener("click", () => {
      const sign = heading.ariaSort === "ascending" ? -1 : 1;
      for (const other of headings) other.ariaSort = null;
      heading.ariaSort = sign > 0 ? "ascending" : "descending";
      body.append(...[...body.rows].sort(({cells: {[column]: a}}, {cells: {[column]: b}}) => {
        const [x, y] = [a.dataset.value, b.dataset.value];
        if (x === undefined) return sign * words.compare(a.textContent, b.textContent);
        return x && y ? sign * (x - y) : !x - !y;
      }));
    });
  });
}
