CREATE TABLE pyxams_commits (life bigint, number bigint, PRIMARY KEY (life, number));
INSERT INTO pyxams_commits VALUES (0, 1), (1766, 4000000000);
