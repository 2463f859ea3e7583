"""The saw-tooth underestimate of the Extended Cutting Angle Method, and the tree of its local minima (Koch 2008, 2.5).

The box is 0 ≤ x ≤ widths, in m variables, and y = (x, −Σx) has n = m + 1. A sample gives the support vector
l = f(x)/C − y, and the underestimate is H(x) = C·max over l of min over i of (lᵢ + yᵢ).

A node of the tree is n support vectors, and D is the diagonal of their matrix. H is the least, over the leaves, of
C·maxᵢ(Dᵢ + yᵢ). So a leaf's bound is the minimum of that over the box: the thesis's d where its minimiser lies inside,
and the exact answer to problem 2.28 where not. A new vector cuts the leaves whose D lies wholly under it, and each gets
up to n children. A child's D is at least its parent's, so a node that is not cut has no cut descendant.

The first n vectors stand infinitely far away. So the root covers any box, and no sample is needed outside it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bixel.solvers.compiled import kernel
from bixel.solvers.terms import Rows, Vector

Links = NDArray[np.int32]

_LEAF, _SPENT = -1, -2  # in `child`; a spent node was cut, and has no child worth keeping
_NODES, _QUEUED = 0, 1  # in `counts`


class _Tree(NamedTuple):
    rows: Links  # nodes × n: the numbers of each node's support vectors
    bound: Vector  # over C
    parent: Links
    child: Links  # the first one
    sibling: Links  # the next one, or −1
    queue: Links  # a binary heap of leaves by bound; one that has been cut since is dropped when it comes up
    spare: Links
    counts: Rows
    widths: Vector
    order: Rows  # pairs (a, b) with x[a] ≤ x[b], last pair of a chain first


class Sawtooth:
    """All values are over the slope C. With `chains`, only points whose listed variables rise in that order count.

    When the tree reaches `memory_bytes` it forgets its highest leaves. `floor` is the lowest of those, so the bound
    stays valid, but can rise no further than that.
    """

    def __init__(self, widths: Vector, memory_bytes: float, chains: Sequence[Sequence[int]] = ()) -> None:
        n = len(widths) + 1
        capacity = int(np.clip(memory_bytes // (4 * n + 28), 8 * n, 2**31 - 1))
        order = [(chain[i - 1], chain[i]) for chain in chains for i in range(len(chain) - 1, 0, -1)]
        # Pages that are never written take no memory.
        parent, child, sibling, queue, spare = np.empty((5, capacity), dtype=np.int32)
        self._tree = _Tree(
            *(np.empty((capacity, n), dtype=np.int32), np.empty(capacity), parent, child, sibling, queue, spare),
            *(np.zeros(2, dtype=np.int64), widths.astype(np.float64), np.array(order, dtype=np.int64).reshape(-1, 2)),
        )
        self._support = np.where(np.eye(2 * n, n, dtype=bool), -np.inf, np.inf)
        self.clear()

    def clear(self) -> None:
        tree, n = self._tree, self._support.shape[1]
        tree.rows[0], tree.bound[0], tree.counts[:] = np.arange(n), -np.inf, 1
        tree.parent[0], tree.child[0], tree.sibling[0], tree.queue[0] = -1, _LEAF, -1, 0
        self._vectors, self.floor = n, np.inf

    @property
    def nodes(self) -> int:
        return int(self._tree.counts[_NODES])

    def add(self, x: Vector, value: float, ceiling: float = np.inf) -> None:
        """Add a sample. Leaves at or above `ceiling` are not kept."""
        if self._vectors == len(self._support):
            self._support = np.concatenate([self._support, np.empty_like(self._support)])
        keep = len(self._tree.bound) // 4
        while not _insert(self._tree, self._support, self._vectors, x, value, ceiling):
            self.floor, keep = min(self.floor, _forget(self._tree, keep)), keep // 2
        self._vectors += 1

    def lowest(self) -> float:
        """The underestimate's minimum over the box; infinite if it lies wholly above a ceiling."""
        return min(self.floor, float(_top(self._tree)))

    def minimiser(self, pending: Vector, value: float) -> Vector | None:
        """That of the lowest leaf under `value` which would survive samples of that value at the `pending` points."""
        x = np.empty(len(self._tree.widths))
        return x if _choose(self._tree, self._support, pending, value, x) else None

    def minima(self) -> tuple[Rows, Vector]:
        """Each leaf's samples, numbered from 0 and negative for a far vector, and its bound."""
        tree = self._tree
        leaves = np.flatnonzero(tree.child[: self.nodes] == _LEAF)
        return tree.rows[leaves].astype(np.int64) - tree.rows.shape[1], tree.bound[leaves]


@kernel
def _least(tree: _Tree, support: Vector, node: int, d: Vector) -> float:
    """The least v for which a point of the box has x ≤ v − D and Σx ≥ Dₙ − v. Leaves D in `d`."""
    m = len(tree.widths)
    for i in range(m + 1):
        d[i] = support[tree.rows[node, i], i]
    for pair in range(len(tree.order)):
        d[tree.order[pair, 0]] = max(d[tree.order[pair, 0]], d[tree.order[pair, 1]])
    v = max(d[:m].max(), d[m] - tree.widths.sum())
    for _ in range(m + 1):  # Newton's method on a concave function with m corners, which it never overshoots
        short, free = d[m] - v, 1
        for i in range(m):
            short -= min(tree.widths[i], v - d[i])
            free += v - d[i] < tree.widths[i]
        if not short > 0:
            break
        v += short / free
    return float(v)


@kernel
def _cuts(tree: _Tree, support: Vector, vector: Vector, node: int) -> bool:
    for i in range(len(vector)):  # noqa: SIM110
        if vector[i] <= support[tree.rows[node, i], i]:
            return False
    return True


@kernel
def _set_vector(vector: Vector, x: Vector, value: float) -> None:
    for i in range(len(x)):
        vector[i] = value - x[i]
    vector[len(x)] = value + x.sum()


@kernel
def _insert(tree: _Tree, support: Vector, new: int, x: Vector, value: float, ceiling: float) -> bool:
    """The thesis's UpdateTree. Changes nothing, and returns False, if the children might not fit."""
    vector, n = support[new], support.shape[1]
    _set_vector(vector, x, value)
    node, cut = 0, 0
    while node >= 0:
        if tree.bound[node] < ceiling and _cuts(tree, support, vector, node):
            if tree.child[node] >= 0:
                node = tree.child[node]
                continue
            if tree.child[node] == _LEAF:
                tree.spare[cut], cut = node, cut + 1
        while node >= 0 and tree.sibling[node] < 0:
            node = tree.parent[node]
        if node >= 0:
            node = tree.sibling[node]
    if tree.counts[_NODES] + n * cut > len(tree.bound):
        return False
    d = np.empty(n)
    for leaf in tree.spare[:cut]:
        tree.child[leaf] = _SPENT
        for i in range(n):
            # Condition 1 of Theorem 1. In a tie the newer vector counts as the lower, as it does in `_cuts`.
            valid = True
            for j in range(n):
                valid = valid and (j == i or vector[i] <= support[tree.rows[leaf, j], i])
            if valid:
                node = tree.counts[_NODES]
                for j in range(n):
                    tree.rows[node, j] = new if j == i else tree.rows[leaf, j]
                tree.bound[node] = _least(tree, support, node, d)
                if tree.bound[node] < ceiling:
                    tree.counts[_NODES] += 1
                    _attach(tree, node, leaf, True)
    return True


@kernel
def _attach(tree: _Tree, node: int, parent: int, leaf: bool) -> None:
    tree.parent[node], tree.sibling[node], tree.child[node] = parent, -1, _LEAF if leaf else _SPENT
    if parent >= 0:
        tree.sibling[node], tree.child[parent] = max(tree.child[parent], -1), node
    if leaf:
        _push(tree, node)


@kernel
def _push(tree: _Tree, node: int) -> None:
    place = tree.counts[_QUEUED]
    tree.counts[_QUEUED] += 1
    while place and tree.bound[tree.queue[(place - 1) // 2]] > tree.bound[node]:
        tree.queue[place] = tree.queue[(place - 1) // 2]
        place = (place - 1) // 2
    tree.queue[place] = node


@kernel
def _pop(tree: _Tree) -> int:
    queue, bound, size = tree.queue, tree.bound, tree.counts[_QUEUED] - 1
    top, last, place = queue[0], queue[size], 0
    tree.counts[_QUEUED] = size
    while 2 * place + 1 < size:
        below = 2 * place + 1
        below += below + 1 < size and bound[queue[below + 1]] < bound[queue[below]]
        if bound[queue[below]] >= bound[last]:
            break
        queue[place], place = queue[below], below
    queue[place] = last
    return int(top)


@kernel
def _top(tree: _Tree) -> float:
    while tree.counts[_QUEUED] and tree.child[tree.queue[0]] != _LEAF:
        _pop(tree)
    return float(tree.bound[tree.queue[0]]) if tree.counts[_QUEUED] else np.inf


@kernel
def _choose(tree: _Tree, support: Vector, pending: Vector, value: float, x: Vector) -> bool:
    m, seen, found = len(x), 0, False
    d = np.empty(m + 1)
    while not found and seen < 2000 and _top(tree) < value:
        node = _pop(tree)
        tree.spare[seen], seen, found = node, seen + 1, True
        for other in pending:
            _set_vector(d, other, value)
            found = found and not _cuts(tree, support, d, node)
        if found:
            v = _least(tree, support, node, d)
            for i in range(m):
                x[i] = min(tree.widths[i], v - d[i])
            # On the boundary a leaf may have a whole face of minimisers. Take one from the middle of it.
            if x.sum() > 0:
                x *= min(1.0, 0.5 + 0.5 * max(0.0, d[m] - v) / x.sum())
    for node in tree.spare[:seen]:
        _push(tree, node)
    return found


@kernel
def _forget(tree: _Tree, keep: int) -> float:
    """Keep the lowest leaves, the root, and the nodes at which paths to them part. Returns the lowest bound lost."""
    count, kept = tree.counts[_NODES], 0
    paths = tree.spare  # the children that lead to a kept leaf; later, a node's new number or its nearest ancestor's
    paths[:count] = 0
    while kept < keep and _top(tree) < np.inf:
        paths[_pop(tree)], kept = 2, kept + 1
    floor = _top(tree)
    for node in range(count - 1, 0, -1):
        paths[tree.parent[node]] += paths[node] > 0
    tree.counts[:] = 0
    for node in range(count):
        above = paths[tree.parent[node]] if node else -1
        if node and paths[node] < 2:
            paths[node] = above
            continue
        new, leaf = tree.counts[_NODES], tree.child[node] == _LEAF and paths[node] > 0
        paths[node], tree.bound[new] = new, tree.bound[node]
        for i in range(tree.rows.shape[1]):
            tree.rows[new, i] = tree.rows[node, i]
        tree.counts[_NODES] += 1
        _attach(tree, new, above, leaf)
    return floor
