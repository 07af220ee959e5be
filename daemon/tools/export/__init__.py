"""Files for other tools: tag lists, register maps, schemas and units."""
