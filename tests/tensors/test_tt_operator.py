import math
from collections import defaultdict

from hypothesis import given
from hypothesis import strategies as st

from ndtnn.tensors.tt_operator import add_operators, bond_ranks, kronecker_product, kronecker_sum


def total(tt_operator):
    """The sum over the paths through the blocks, where the factors are numbers."""
    partial_sums = {0: 1}
    for blocks in tt_operator:
        following = defaultdict(int)
        for block in blocks:
            following[block.target] += partial_sums[block.source] * sum(block.factors)
        partial_sums = following
    assert list(partial_sums) == [0]
    return partial_sums[0]


@given(
    st.integers(1, 5).flatmap(
        lambda d: st.lists(st.tuples(*[st.sampled_from([2, 3, 101])] * d), min_size=1)
    )
)
def test_paths_through_the_blocks_add_up_to_the_products(products):
    assert total(add_operators(map(kronecker_product, products))) == sum(map(math.prod, products))


@given(
    st.lists(
        st.tuples(st.integers(2, 999), st.lists(st.integers(2, 999), max_size=2)),
        min_size=1,
        max_size=6,
    ).filter(lambda axes: any(special for _, special in axes))
)
def test_kronecker_sum_puts_the_special_factors_on_each_axis_in_turn(axes):
    usual, special = zip(*axes, strict=True)
    tt_operator = kronecker_sum(usual, special)
    expected = sum(
        sum(factors) * math.prod(usual[:i] + usual[i + 1 :]) for i, factors in enumerate(special)
    )
    assert total(tt_operator) == expected
    assert total(add_operators([tt_operator, tt_operator])) == 2 * expected
    assert max(max(bond_ranks(blocks)) for blocks in tt_operator) <= 2


def test_a_sum_over_the_axes_has_rank_two():
    products = [["B" if i == j else "D" for j in range(50)] for i in range(50)]
    tt_operator = add_operators(map(kronecker_product, products))
    assert max(max(bond_ranks(blocks)) for blocks in tt_operator) == 2
