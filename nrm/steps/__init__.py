"""The longer steps of Algorithm 1, which `nrm/algorithm.py` calls in the paper's order.

    estimate.py        line 3: the ridge estimate; gaps.py if a product missed some periods
    feasible_set.py    lines 4 and 5: a model with concave revenue; search.py if that is hard
    price.py           line 6: the prices p_t; box.py solves one of its concave programs
    target.py          line 6: the consumption target s_t
    dual.py            line 9: EG± and PGD
    constants.py       κ, C, η and the others
    linalg.py          linear algebra for all of them; large.py when there are many products

There are N products and M resources. A kernel cannot allocate an array, so each step keeps its
state and its work space in a NamedTuple of arrays, and overwrites their contents.

The steps work with scaled prices x = (p - centre) / scale, and x̃ is x with a 1 appended.
"""
