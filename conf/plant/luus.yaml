name: luus
x1_initial: [-0.09, 0.09]
x2_initial: [-0.09, 0.09]
