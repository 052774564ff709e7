from ._ageing import make_ageing as make_ageing
from ._lg_hg2 import fetch_lg_hg2 as fetch_lg_hg2
from ._nasa import fetch_nasa as fetch_nasa
from ._simulated_logs import make_discharges as make_discharges
from ._simulated_logs import make_drive_cycles as make_drive_cycles
from ._simulated_logs import make_pack as make_pack
