"""What the daemon serves: the SCADA servers, the page and the metrics."""
