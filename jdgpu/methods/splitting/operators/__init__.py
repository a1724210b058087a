"""The jump and diffusion operators on a grid."""
