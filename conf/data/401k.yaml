# Eligibility for a 401(k) plan, and net financial assets.
name: "401k"
