CREATE TABLE pyxams_commits (writer VARCHAR(32) PRIMARY KEY, number BIGINT NOT NULL, written BIGINT NOT NULL) ENGINE = InnoDB;
INSERT INTO pyxams_commits VALUES ('', 1, 0), ('0a1b', 2, 1798110000);
