"""The draws and the density fitted to them. Nothing here imports PyMC."""
