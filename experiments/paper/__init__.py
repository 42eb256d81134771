"""The study in Fish and Reynolds, *Adaptive time step control for multirate infinitesimal methods*.

`python -m experiments.paper` regenerates its figures and tables, `experiments.paper.compare`
sets them beside the authors' stored runs, and `experiments.paper.tune` repeats the gain search.
"""
