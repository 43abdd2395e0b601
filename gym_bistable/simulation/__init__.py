"""Many chains at once: their motion, their errors, and whether a drive writes them."""
