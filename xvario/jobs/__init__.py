"""What an analysis is, and running it. The command line and the service both build on this.

A job is plain data, with one section for each verb (`description`). The options of a command or a
process (`commands`) are translated into one (`request`), and `analysis` turns it into calls.
"""
