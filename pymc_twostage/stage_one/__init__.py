"""The draws and the density fitted to them. Nothing here imports PyMC.

Draws pass once through ``draws.parsing``, which gives checked ``Draws``; ``options``, which puts
the user's choices in their order; and ``estimation.pipeline``, which fits a ``CopulaDensity``
made of ``marginals`` and a ``dependence``. A ``PartialPosterior`` holds all of these for the
samplers, and ``StageOne`` is the user's handle on it.
"""
