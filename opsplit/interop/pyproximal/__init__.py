"""pyproximal both ways. The registry loads `plugin` when it first meets one of its operators or names."""
