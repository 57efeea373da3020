name: evaporator
heater: 0.16
condenser: 6.84
