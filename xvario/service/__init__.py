"""The analyses as OGC API - Processes, and as tools in a container. Both run jobs."""
