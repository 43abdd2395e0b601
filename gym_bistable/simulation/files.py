"""The kind of file that a sweep saves. The command line needs it before it loads any kernel."""

from gym_bistable.files.guard import Kind

PULSE_TABLE = Kind("table of pulses", rb"amplitude_\w+,frequency_Hz,state,", csv=True)
