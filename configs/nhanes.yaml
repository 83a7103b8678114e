# Diabetes in NHANES 2009-2012 (table NHANESraw of the R package NHANES). Name the file with --data.
# Missing cells are integrated out; add --drop-missing any for the complete cases.
categorical: [Race1, Education, MaritalStatus, HomeOwn, Work, HealthGen, SleepTrouble, PhysActive, Alcohol12PlusYr, Smoke100]
gaussian: [BMI, Pulse, BPSysAve, BPDiaAve, DirectChol, TotChol]
outcome: Diabetes
fixed_effects: [Age, Gender]
alpha: Gamma(2, 1)
