function mpc = arithmetic
mpc.version = '2';  mpc.baseMVA = 30/3;
mpc.bus = [ % loads in kVA, converted below
  7, 1, 3*200, 0, 0, 0,   1, 1, 0, 11, 1, 1.1, 0.9
  40 3 0     0 0 0   1 1 0 11 1 1   1;
  12 1 1.5e3 0 0 0.3 1 1 0 11 1 1.1 0.9;
  13 4 50    0 0 0   1 1 0 11 1 1.1 0.9;  % isolated
];
mpc.gen = [40 0 0 Inf -Inf 1 10 1 10 0 0 0 0 0 0 0 0 0 0 0 0; 7 0 0 1 -1 1 10 0 5 0 0 0 0 0 0 0 0 0 0 0 0; 12 0.2 0 0.2 -0.2 1 10 1 0.8 0 0 0 0 0 0 0 0 0 0 0 0];
mpc.branch = [
  7  40 0.2 1.4 0     0 0 0 0.975 30 1 -360 360;
  7  12 1.9 1.1 0.002 0 0 0 0     0  1 ...
     0 0;
  40 12 1   1   0     0 0 0 0     0  0 -360 360;
];
mpc.gencost = [2 0 0 3 0 40 5 0 0 0; 2 0 0 2 1 0 0 0 0 0; 1 0 0 3 0 0 0.4 12 0.8 34];
mpc.bus_name = {'Mill; east'; 'Sub % 1'; 'Farm'; 'Spare'};
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD] = idx_bus;
mpc.branch(:, 3:4) = mpc.branch(:, 3:4) / (11^2 / mpc.baseMVA);
pf = 0.92;
mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf)) / 1e3;
mpc.bus(:, PD) = pf * mpc.bus(:, PD) ./ 1e3;
