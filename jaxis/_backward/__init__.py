"""Problems with few states: the backward equation on those states, and the h-transform that it gives."""
