from ._attention import CNNBiLSTMAttentionRegressor as CNNBiLSTMAttentionRegressor
from ._cnn import CNNRegressor as CNNRegressor
from ._dnn import DNNRegressor as DNNRegressor
from ._elm import ELMRegressor as ELMRegressor
from ._own_module import SequenceRegressor as SequenceRegressor
from ._recurrent import RecurrentRegressor as RecurrentRegressor
from ._recursive import RecursiveCNNRegressor as RecursiveCNNRegressor
from ._recursive import RecursiveEmbedding as RecursiveEmbedding
