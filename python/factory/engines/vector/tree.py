"""NEURON's nodes, reduced and ordered for the solver without changing its answer."""

from dataclasses import dataclass

Piece = int  # the place of one of NEURON's axial resistances among the links


@dataclass(frozen=True)
class Tree:
    nodes: list[int]  # NEURON's indices, ordered by depth
    parent: list[int]  # places in `nodes`; -1 for the root
    links: list[list[Piece]]  # what lies in series between each node and its parent


def order_tree(links: list[tuple[int, int]], needed: set[int], member: int) -> Tree:
    """Return the tree that holds `member`. `needed` has each node with a membrane or a probe.

    A bare node at a tip carries no current, and one between two others only joins two resistors:
    both go. The root moves to the centre, so that the chain of dependent divisions is shortest.
    """
    around: dict[int, dict[int, list[Piece]]] = {}
    for piece, (a, b) in enumerate(links):
        around.setdefault(a, {})[b] = around.setdefault(b, {})[a] = [piece]
    for degree in (1, 2):
        for node in [n for n in around if n not in needed and len(around[n]) == degree]:
            sides = around.pop(node)
            for other in sides:
                del around[other][node]
            if len(sides) == 2:
                a, b = sides
                around[a][b] = around[b][a] = sides[a] + sides[b]

    def parents_from(root: int) -> dict[int, int]:
        parents, queue = {root: -1}, [root]
        for node in queue:
            children = [other for other in around[node] if other not in parents]
            parents |= dict.fromkeys(children, node)
            queue += children
        return parents

    from_one_end = parents_from(list(parents_from(member))[-1])
    longest = [list(from_one_end)[-1]]
    while from_one_end[longest[-1]] >= 0:
        longest.append(from_one_end[longest[-1]])
    parents = parents_from(longest[len(longest) // 2])
    place = {node: index for index, node in enumerate(parents)} | {-1: -1}
    return Tree(
        list(parents),
        [place[parent] for parent in parents.values()],
        [around[node].get(parent, []) for node, parent in parents.items()],
    )
