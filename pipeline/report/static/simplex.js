// The x ≥ 0 with the least cost·x, where rows·x ≤ bounds and no bound is negative: the simplex method, by Bland's rule.

function leastCost(cost, rows, bounds) {
  const TINY = 1e-11;
  const table = rows.map((row, i) => [...row, ...rows.map((_, j) => Number(i === j)), bounds[i]]);
  const prices = [...cost, ...rows.map(() => 0), 0];
  const basis = rows.map((_, i) => cost.length + i);
  for (;;) {
    const column = prices.slice(0, -1).findIndex((price) => price < -TINY);
    const ratio = (i) => table[i].at(-1) / table[i][column];
    const limiting = [...basis.keys()].filter((i) => table[i][column] > TINY);
    if (!limiting.length) return cost.map((_, j) => table[basis.indexOf(j)]?.at(-1) ?? 0);
    const row = limiting.sort((a, b) => ratio(a) - ratio(b) || basis[a] - basis[b])[0];
    const pivot = table[row].map((value) => value / table[row][column]);
    for (const line of [...table, prices]) {
      const factor = line[column];
      pivot.forEach((value, j) => (line[j] -= factor * value));
    }
    [table[row], basis[row]] = [pivot, column];
  }
}
