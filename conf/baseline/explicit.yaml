# The model's own size and effort or, where it has no such key, those of model=explicit.
name: explicit
hidden: ${oc.select:model.hidden,null}
activation: ${oc.select:model.activation,tanh}
optimizer: ${oc.select:model.optimizer,null}
epochs: ${oc.select:model.epochs,null}
tolerance: ${oc.select:model.tolerance,5.0e-5}
learning_rate: ${oc.select:model.learning_rate,0.01}
batch_size: ${oc.select:model.batch_size,null}
samples: ${oc.select:model.samples,null}
validation: ${oc.select:model.validation,0.1}
saturation: ${oc.select:model.saturation,true}
