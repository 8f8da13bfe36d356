"""Types that many modules share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Figures = dict[str, Any]  # a result, ready for JSON
Progress = Callable[[str, float], None]  # takes what is being done, and the share of it that is finished
