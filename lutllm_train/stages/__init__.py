"""The conversion stages. Each turns a model into the next one."""
