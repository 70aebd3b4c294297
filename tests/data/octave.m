% Writes octave_v7.mat and octave.h5: antennas x pilots x symbols x frames, with other variables beside.
index = permute(reshape(0:3*16*8*12-1, 12, 8, 16, 3), [2 1 3 4]);
H = (index - 2j * mod(index, 97)) / 2^15;
carrier_hz = 5.8e9;
note = "a test capture";
save -v7 octave_v7.mat H carrier_hz note
save -float-hdf5 octave.h5 H carrier_hz note
