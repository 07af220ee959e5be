"""The OPC UA and Modbus servers that the SCADA reads and writes."""
