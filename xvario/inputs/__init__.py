"""From labels to arrays and back: coordinates, times, layouts, tables, targets, metadata."""
