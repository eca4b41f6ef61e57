"""The simulation study of Larin and Kowal, arXiv:2512.18143.

Run it with ``python -m pymc_twostage.study``. The modules here are not public API.
"""
