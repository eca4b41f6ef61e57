"""The step that plain ``pm.sample`` gives to the exposures and the continuous parameters."""

from pymc_twostage.steps.joint.step import JointStep

__all__ = ["JointStep"]
