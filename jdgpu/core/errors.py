"""The two ways jdgpu tells its caller that something is wrong."""


class InputError(ValueError):
    """An input is outside its domain, or asks for something that cannot be priced or read."""


class AccuracyWarning(UserWarning):
    """A result may miss its tolerance. The message gives the estimate and what to change."""
