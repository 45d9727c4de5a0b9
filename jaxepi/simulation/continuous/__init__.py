"""What the ODE and the SDE share: steps in continuous time, and their derivatives."""
