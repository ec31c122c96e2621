"""Links from brief pulses of light, with refractoriness as the instrument."""
