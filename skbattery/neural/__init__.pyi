from ._attention import CNNBiLSTMAttentionRegressor as CNNBiLSTMAttentionRegressor
from ._cnn import CNNRegressor as CNNRegressor
from ._dnn import DNNRegressor as DNNRegressor
from ._elm import ELMRegressor as ELMRegressor
from ._embedding import RecursiveEmbedding as RecursiveEmbedding
from ._recurrent import RecurrentRegressor as RecurrentRegressor
from ._recursive_cnn import RecursiveCNNRegressor as RecursiveCNNRegressor
