from . import models as models
from .errors import JaxscanError as JaxscanError
from .errors import JaxscanWarning as JaxscanWarning
from .model import Section as Section
from .model import discrete_map as discrete_map
from .model import flow as flow
from .sweep.scan import scan as scan
