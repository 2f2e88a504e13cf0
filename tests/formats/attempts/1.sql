CREATE TABLE pyxams_attempts (name text, message text, strikes integer NOT NULL, kind text NOT NULL, cause text NOT NULL, seen double precision NOT NULL, PRIMARY KEY (name, message)) WITHOUT ROWID;
INSERT INTO "pyxams_attempts" VALUES('sample','9c85cbc769f0e577f2f91a94443797a5',3,'ConnectionLost','the server closed it',1.79818000402698659895e+09);
