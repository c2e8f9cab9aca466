"""One MILP for an inner problem that falls into independent blocks, with a decision tree for each.

Phi is the sum of the blocks' values. A block gets a tree if only binary x enter it, and the tree stays small. The
other blocks, if they are LPs whose multipliers have bounds, enter the MILP by their dual. The data and X must be linear
in x. In `structure/`, `trees` proves that a tree gives its block's value, and `tree_rows` writes it into the MILP.
"""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves, solve_seconds
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.restriction import restricted
from pyomo_maximin._program.tolerances import HIGHS
from pyomo_maximin._proofs.methods.dual_milp import close_gap, until_rescaled
from pyomo_maximin._proofs.reformulations import Reformulations
from pyomo_maximin._proofs.structure.blocks import Blocks, label_blocks
from pyomo_maximin._proofs.structure.gates import with_gates_split
from pyomo_maximin._proofs.structure.moves import moves_in
from pyomo_maximin._proofs.structure.tree_rows import add_trees
from pyomo_maximin._proofs.structure.trees import Forest
from pyomo_maximin._run.status import Status
from pyomo_maximin._single_level.conditions import outer_form
from pyomo_maximin._single_level.forms import Forms

#: With fewer of the links between blocks and moves than this share in trees, the MILP is little but the dual.
_WORTHWHILE = 0.3
#: So many infeasible nodes are tried for an x to report.
_WITNESSES = 5


@serves(Kind.LP_GAME | Kind.INTEGER_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """Apply where binary x enter several blocks, once the gates between them are split."""
    if not keeper.program.linear:
        return None
    program = with_gates_split(keeper.program)
    if label_blocks(program.inner)[0] < 2 or (moves := moves_in(program, keeper.run.clock)) is None:
        return None
    forest = Forest(moves, Blocks(moves.inner), keeper.run.clock)
    links = forest.blocks.links.lengths
    if (count := np.count_nonzero(links)) < 2 or not _worthwhile(forest):
        return None
    lopsided = (float(links.max()) ** 2 / links.sum()) ** 2  # large where one block holds most of the moves
    seconds = 0.01 + 1e-6 * program.inner.size + lopsided * solve_seconds(program.inner)
    return Plan(f"a decision tree for each of {count:,} independent blocks", _work(keeper, forest), seconds)


def _worthwhile(forest: Forest) -> bool:
    """Whether enough of the problem is in blocks that have a tree, or may yet get one."""
    links = forest.blocks.links.lengths
    return bool(links[forest.has_tree].sum() >= _WORTHWHILE * links.sum())


def _work(keeper: Keeper, forest: Forest) -> Work:
    """Grow the trees, and solve their MILP. Solve it again whenever the forms are rescaled."""
    for _ in forest.grow():
        if not _worthwhile(forest):
            return "the trees grow too large"
        yield None
    for node in np.flatnonzero(forest.infeasible)[:_WITNESSES].tolist():
        if keeper.infeasible_x is None:  # the evaluator notes an x of X that leaves no y
            keeper.evaluator.exactly_at(forest.moves.x(np.array(forest.made(node), int)))
    shared, forms = keeper.shared(Reformulations), None
    shared.rescale()
    while forms is not shared.forms:
        forms = shared.forms
        yield from until_rescaled(shared, _attempts(keeper, shared, forest))


def _attempts(keeper: Keeper, shared: Reformulations, forest: Forest) -> Work:
    """Build the MILP on the present scale, and solve it."""
    if (form := (yield from _without_trees(keeper, forest, shared.forms.in_use))) is None:
        return
    form.name = "blocks' trees"
    add_trees(form, forest)
    keeper.always_feasible |= bool(forest.has_tree.all() and not forest.infeasible.any())
    report = yield from shared.on_highs(form, HIGHS)
    if report.status is Status.INFEASIBLE:
        shared.explain_infeasibility()
    elif report.status is Status.OPTIMAL:
        yield from close_gap(keeper, shared, form)


def _without_trees(keeper: Keeper, forest: Forest, in_use: float) -> Generator[None, None, Formulation | None]:
    """The MILP of X, the objective's terms without y, and the blocks that have no tree. None if there is none."""
    program, blocks = forest.moves.program, forest.blocks
    if forest.has_tree.all():
        form = outer_form(program, in_use=in_use)
        form.gain = program.inner.offset * form.unit / form.objective_scale
        return form
    rest = restricted(program, ~forest.has_tree[blocks.of_row], ~forest.has_tree[blocks.of_column])
    rest = replace(rest, measures_violation=False)  # the trees' violations are added to its own, so its size matters
    assumed = keeper.dual_bound if program is keeper.program else None  # it says nothing of a split gate's rows
    forms = Forms(rest, keeper.run.clock, assumed, in_use=in_use)
    if not forms.may_be_linear:
        return None
    yield from forms.tighten(None)
    if forms.unbounded:
        return None
    form = forms.feasible_dual if rest.inner.rows_vary else forms.dual
    return form if form.linear else None
