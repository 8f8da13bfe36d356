# Fronius GEN24: the inverter and battery are unit 1, the meter 200. Enable Modbus control, and turn the Energy Cost
# Assistant off. Its AC power mixes PV and battery, so each is read from its own DC input in model 160.
sunspec: {pv_modules: [1, 2], charge_module: 3, discharge_module: 4}
