"""Multirate infinitesimal (MRI) methods, for y' = f_slow(t, y) + f_fast(t, y).

An MRI-GARK step (Sandu, SIAM J. Numer. Anal. 57, 2019) from Y_1 = y_n reaches each stage by

    v(t_(i-1)) = Y_(i-1),    v' = f_fast(t, v) + sum_j omega_ij(t) f_slow(Y_j),    Y_i = v(t_i)

where t_i = t_n + c_i H, and each omega_ij is a polynomial in time. The other families differ in
where a fast solve starts, and in a correction after it. `_methods/legs.py` writes them all as one
list of legs.

| File | Its part of the method |
|---|---|
| `stepper.py`, `stages.py` | What a step is made of, what it is given, and what it carries |
| `step.py` | The loop over the legs, and the error estimates at its end |
| `leg.py`, `implicit_stage.py` | One forced fast solve, and the correction after it |
| `fast_steps.py`, `fast_error.py` | How fast steps are sized, and how their error is estimated |
| `method.py` | The step as a `SlowMethod`, as Fish and Reynolds ran it |
| `checked.py`, `end_check.py`, `table_choice.py` | What adaptive fast steps add to that |
| `nested.py` | The step as a fast solver, for one more time scale |
"""
