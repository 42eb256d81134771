"""A guard against a slow term that follows a fast oscillation.

A slow method sees its term at a few points of a step, and estimates its error from those alone. If
the term rectifies an oscillation, or is a narrow pulse at each spike of a voltage, all of them can
fall between the pulses. The estimate is then zero, and the steps grow past what they should
resolve.

- `watch.py` finds the first pulse. A step may not pass over a peak of an entry that the slow term
  reads, until the term has been seen there and has made no difference.
- `caution.py` finds the later ones. Once the term has surprised the error control, steps regrow
  slowly.
- `guard.py` holds both, and `method.py` puts them around any `SlowMethod`.
"""
