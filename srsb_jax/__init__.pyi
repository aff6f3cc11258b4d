from . import populations as populations
from .design.lags import Lags as Lags
from .design.learning import learn_score as learn_score
from .design.past import Past as Past
from .design.score import LearnedScore as LearnedScore
from .design.spec import Design as Design
from .engine.layout import Compute as Compute
from .errors import InputError as InputError
from .errors import SrsbWarning as SrsbWarning
from .inference.analyze import analyze as analyze
from .inference.inversion import randomization_interval as randomization_interval
from .inference.randomization import randomization_test as randomization_test
from .live.experiment import Experiment as Experiment
from .panel import Panel as Panel
from .planning.plan import plan as plan
from .populations.population import Population as Population
from .reading.panels import read_panel as read_panel
from .report.page import write_report as write_report
from .report.studies import plot_study as plot_study
from .simulation.compare import compare as compare
from .simulation.draw import draw as draw
from .simulation.simulate import simulate as simulate
from .simulation.sweep import sweep as sweep
from .studies.penn import penn_panel as penn_panel
from .studies.reproduce import run_study as run_study

__version__: str
