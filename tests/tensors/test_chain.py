import math
from collections import defaultdict

from hypothesis import given
from hypothesis import strategies as st

from ndtnn.tensors.tt_operator import add_operators, bond_ranks, kronecker_sum, merge_products


def total(tt_operator):
    """The sum over the chain's paths, where the factors are numbers."""
    states = {0: 1}
    for links in tt_operator:
        following = defaultdict(int)
        for link in links:
            following[link.target] += states[link.source] * sum(link.factors)
        states = following
    assert list(states) == [0]
    return states[0]


@given(
    st.integers(1, 5).flatmap(
        lambda d: st.lists(st.tuples(*[st.sampled_from([2, 3, 101])] * d), min_size=1)
    )
)
def test_paths_of_the_chain_add_up_to_the_products(products):
    assert total(merge_products(products, len(products[0]))) == sum(map(math.prod, products))


@given(
    st.lists(
        st.tuples(st.integers(2, 999), st.lists(st.integers(2, 999), max_size=2)),
        min_size=1,
        max_size=6,
    ).filter(lambda axes: any(special for _, special in axes))
)
def test_one_axis_chain_puts_the_special_factors_on_each_axis_in_turn(axes):
    usual, special = zip(*axes, strict=True)
    tt_operator = kronecker_sum(usual, special)
    expected = sum(sum(it) * math.prod(usual[:i] + usual[i + 1 :]) for i, it in enumerate(special))
    assert total(tt_operator) == expected
    assert total(add_operators([tt_operator, tt_operator])) == 2 * expected
    assert max(max(bond_ranks(links)) for links in tt_operator) <= 2


def test_a_sum_over_the_axes_needs_two_states():
    products = [["B" if i == j else "D" for j in range(50)] for i in range(50)]
    assert max(max(bond_ranks(links)) for links in merge_products(products, 50)) == 2
