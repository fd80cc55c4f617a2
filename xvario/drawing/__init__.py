"""Drawing plain arrays. Matplotlib is imported when the first figure is drawn.

Nothing here knows a model or a result. Models say what to draw and pass it down, and so does
`plotting` for results.
"""
