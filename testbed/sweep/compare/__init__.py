"""`adaptslam compare`: separate runs side by side, from the parts of a sweep's report."""
