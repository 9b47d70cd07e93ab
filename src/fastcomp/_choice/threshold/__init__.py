"""The paper's clinician, who picks the best arm as often in a close call as in a clear one."""
