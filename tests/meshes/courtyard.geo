// An L-shaped domain with a round hole. courtyard.xdmf holds Gmsh's mesh of it.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 2};
Rectangle(2) = {1, 1, 0, 1, 1};
Disk(3) = {0.55, 0.55, 0, 0.22};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2, 3}; Delete;};
Physical Surface(1) = {4};
Mesh.MeshSizeMax = 0.07;
