import math
from collections import defaultdict

from hypothesis import given
from hypothesis import strategies as st

from ndtnn.tensors.chain import merge_products, state_counts


@given(
    st.integers(1, 5).flatmap(
        lambda d: st.lists(st.tuples(*[st.sampled_from([2, 3, 101])] * d), min_size=1)
    )
)
def test_paths_of_the_chain_add_up_to_the_products(products):
    states = {0: 1}
    for links in merge_products(products, len(products[0])):
        following = defaultdict(int)
        for link in links:
            following[link.target] += states[link.source] * sum(link.factors)
        states = following
    assert states == {0: sum(map(math.prod, products))}


def test_a_sum_over_the_axes_needs_two_states():
    products = [["B" if i == j else "D" for j in range(50)] for i in range(50)]
    assert max(max(state_counts(links)) for links in merge_products(products, 50)) == 2
