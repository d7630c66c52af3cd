function mpc = written
% Released, written by opfx

mpc.version = '2';
mpc.baseMVA = 10;

% bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
	1	1	0.4	0.1	0	0	1	1.00275784838	-152.372485363315	0.4	1	1.04	0.92;
	2	3	0	0	0	0	1	1.01	0	10	1	1.01	1.01;
	3	1	0.7000000000000001	0.3	0	0	1	0.994109186384	-0.900479953776	10	1	1.04	0.92;
	4	1	0	0	0	0	1	0.990306435116	-1.032957194783	10	1	1.04	0.92;
];

% bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin, then 11 unused
mpc.gen = [
	2	0	0	Inf	-Inf	1.01	10	1	Inf	-Inf	0	0	0	0	0	0	0	0	0	0	0;
	4	0.1589560007747245	0.09999999545691962	0.1	-0.1	1	10	1	0.5	0	0	0	0	0	0	0	0	0	0	0	0;
];

% fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
	2	3	0.1	0.2	0	0	0	0	0	0	1	-360	360;
	4	3	0.15	0.1	0	0	0	0	0	0	1	-360	360;
	4	1	0.15873015873015872	0.6349206349206349	0	0	0	0	0.975	150	1	-360	360;
];

% model startup shutdown n, then coefficients (2) or points (1)
mpc.gencost = [
	2	0	0	3	0	50	0;
	2	0	0	3	20	45	0;
];

mpc.bus_name = {
	'lv';
	'1';
	'2';
	'3';
};
