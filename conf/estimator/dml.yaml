# Double machine learning.
name: dml
