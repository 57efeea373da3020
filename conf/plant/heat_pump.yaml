name: heat_pump
preview: 12
